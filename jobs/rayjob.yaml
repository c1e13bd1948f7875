# A KubeRay RayJob. Untested: it has not been applied to a cluster.
# Set the image, the three URLs and the secret, then:  kubectl apply -f jobs/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: mendata-purify
spec:
  entrypoint: >-
    python -m jobs.purify
    --untrusted s3://my-bucket/untrusted --reference s3://my-bucket/reference
    --output s3://my-bucket/purified
    --workers 4 engine.gpus_per_worker=1 engine.cpus_per_worker=4
    engine.autoscale=true engine.startup_seconds=900
  # Each retry gets a new cluster, and resumes from the state under --output.
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    # Ray 2.61 demands a token. With this, KubeRay 1.6 or later makes one and gives it to each pod.
    authOptions: {mode: token}
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - name: head
              image: &image mendata-ray:latest
              # AWS_ACCESS_KEY_ID and the like. The driver passes them on to its workers.
              envFrom: [{secretRef: {name: mendata-storage}}]
              resources:
                limits: {cpu: 2, memory: 8Gi}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: *image
                resources:
                  limits: {cpu: 4, memory: 16Gi, nvidia.com/gpu: 1}
