"""Entry points for `ray job submit`. See docs/jobs.md."""
