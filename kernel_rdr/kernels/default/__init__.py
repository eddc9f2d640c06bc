"""The default kernel: its terms, the map from columns to their features, and the kernel."""
