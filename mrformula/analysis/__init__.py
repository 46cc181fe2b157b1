"""Running a task into a plain record, with its cautions and diagnostics."""
