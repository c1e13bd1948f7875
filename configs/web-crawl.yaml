# img2dataset shards in an S3-compatible store, on a cluster with GPUs.
data:
  label: json.category # a key of each sample's .json
  on_error: skip # crawls hold broken images; they are listed in samples.parquet
engine:
  gpus_per_worker: 0.25 # decoding is the bottleneck, so four workers share a GPU
storage:
  retries: 6
  options: # fsspec's, by protocol. Never written to a log, manifest or report
    s3: {endpoint_url: "https://objects.example.org"}
