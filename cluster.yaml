# An autoscaling Ray cluster on AWS: a small head that only drives, and up to 16 GPU workers on spot instances.
# See docs/clusters.md. It has been checked against Ray's schema, but never launched.
cluster_name: rec-dist
max_workers: 16
upscaling_speed: 1.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  head_image: rayproject/ray:2.61.0-py311-cpu
  worker_image: rayproject/ray:2.61.0-py311-gpu
  container_name: rec_dist
  run_options:
    - --ulimit nofile=65536:65536
    - --env AWS_REGION=us-west-2
    # Take S3 credentials from the instances' role.
    - --env REC_DIST_AWS_CREDENTIALS=default

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0} # So that no worker is placed here.
    node_config:
      InstanceType: m6i.xlarge
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}
      # Replace with an instance profile that may read your inputs and write your store.
      # The head's must also be allowed to start and stop instances.
      # IamInstanceProfile: {Name: rec-dist-head}
  gpu_worker:
    min_workers: 1
    max_workers: 16
    resources: {CPU: 4, GPU: 1}
    node_config:
      InstanceType: g5.xlarge
      InstanceMarketOptions: {MarketType: spot} # A tile on a lost node is done again.
      BlockDeviceMappings: *disk
      # IamInstanceProfile: {Name: rec-dist-worker}

# Build the wheel first: pip wheel --no-deps -w dist .
file_mounts:
  /tmp/rec-dist: ./dist

head_setup_commands:
  - pip install "$(ls /tmp/rec-dist/rec_dist-*.whl)"
worker_setup_commands:
  - pip install "$(ls /tmp/rec-dist/rec_dist-*.whl)[cuda]"

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address="$RAY_HEAD_IP:6379"
