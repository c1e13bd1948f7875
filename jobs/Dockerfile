# From the top of the checkout:  docker build -f jobs/Dockerfile -t mendata-ray .
# Untested: it has not been built. PyPI's torch brings its own CUDA libraries.
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/mendata
COPY pyproject.toml README.md LICENSE ./
COPY mendata_ray mendata_ray
RUN pip install --no-cache-dir ".[jobs,tune,s3,http]" "ray==2.61.*"
COPY jobs jobs
COPY configs configs
RUN useradd --create-home mendata
USER mendata
