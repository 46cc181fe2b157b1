"""Running a task in its sampling design into a record, with what a user must be told."""
