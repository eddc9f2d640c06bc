site_name: kernel-rdr
theme: readthedocs
extra_css: [style.css]
hooks: [scripts/mkdocs_hooks.py]
watch: [README.md, kernel_rdr]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            members: false  # The methods of settings are internal. A result's entry asks for its own.
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorial: tutorial.md
  - Choosing: choosing.md
  - designs.md
  - Results: results.md
  - who-benefits.md
  - models.md
  - research.md
  - command-line.md
  - large-samples.md
  - method.md
  - identities.md
  - figures.md
  - limits.md
  - glossary.md
  - reference.md
  - release-notes.md
  - architecture.md
