"""From arrays and data frames to records."""
