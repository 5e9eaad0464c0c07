"""What was measured: labels, records, calibrations, `TomographyData` and size limits."""
