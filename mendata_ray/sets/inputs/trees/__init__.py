"""Understanding a folder or an archive of loose files: its samples, their records, their labels."""
