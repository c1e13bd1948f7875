# For `ray job submit --runtime-env`, run from the top of the checkout.
working_dir: .
# Ray uploads all else that .gitignore does not name, and refuses more than 100 MiB.
excludes: [/docs, /tests, /data, /purified, /scanned, /search, "*.tar", "*.tar.*", "*.zip", "*.parquet"]
env_vars:
  PYTHONUNBUFFERED: "1"
# The nodes must have the dependencies, as the image in jobs/Dockerfile does. Otherwise list those of
# pyproject.toml under `pip:`.
