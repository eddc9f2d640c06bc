"""Many fits at once: across bandwidths and penalties, and across depths."""
