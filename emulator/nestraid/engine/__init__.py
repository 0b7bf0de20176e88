"""Runs plans on disks, and keeps the record of what each disk holds."""
