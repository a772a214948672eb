"""Steps and readers for the files that instruments and other tools use."""
