"""Settings, and how they become prepared stages."""
