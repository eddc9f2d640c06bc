site_name: kernel-rdr
theme: readthedocs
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
  - designs.md
  - Guide: guide.md
  - Diagnostics: diagnostics.md
  - command-line.md
  - files.md
  - method.md
  - linear.md
  - identities.md
  - large-samples.md
  - cluster.md
  - studies.md
  - figures.md
  - limits.md
  - comparison.md
  - architecture.md
  - reference.md
