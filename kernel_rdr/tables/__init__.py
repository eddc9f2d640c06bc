"""The caller's frames, turned into checked columns and the sample that they describe."""
