# From the top of the checkout:  docker build -f jobs/Dockerfile -t mendata-ray .
# Untested: it has not been built. PyPI's torch brings its own CUDA libraries.
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/mendata
COPY pyproject.toml README.md LICENSE ./
COPY mendata_ray mendata_ray
# torch's version decides its CUDA version, and so which drivers the nodes need.
RUN pip install --no-cache-dir ".[jobs,tune,s3,gcs,azure,http,heic]" \
    "ray==2.61.*" "torch==2.14.*" "torchvision==0.29.*"
# Kubernetes mounts the driver's libraries here. NVIDIA's own images set the same.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib:/usr/local/nvidia/lib64 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY jobs jobs
COPY configs configs
RUN useradd --create-home mendata
USER mendata
RUN mendata download
