# For `ray job submit --runtime-env`, run from the top of the checkout.
working_dir: .
# Only the code and the configs are uploaded, so that data and outputs in the checkout stay behind.
# Ray refuses an upload of more than 512 MiB.
excludes: ["/[!.]*", "/.?*", "!/mendata_ray", "!/jobs", "!/configs", "!/*.yaml", "!/*.py"]
env_vars:
  PYTHONUNBUFFERED: "1"
# The nodes must have the dependencies, as the image in jobs/Dockerfile does. Otherwise list those of
# pyproject.toml under `pip:`.
