"""The steps that read any known format, and that write maps."""
