"""The page that ``rec-dist report`` writes."""
