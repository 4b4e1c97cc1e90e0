"""Running a job for one problem over a batch."""
