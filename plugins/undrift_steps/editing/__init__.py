"""Choose, flag, join, average and compare timelines."""
