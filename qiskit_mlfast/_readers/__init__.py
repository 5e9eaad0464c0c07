"""Files, tables, jobs and experiments, read into `_data`."""
