"""MRI scans, from their files to slices."""
