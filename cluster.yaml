# An autoscaling Ray cluster on AWS: a small head that only drives, up to 16 CPU nodes on spot instances, and
# GPU nodes that start only for a job with --gpus-per-worker. With no job running, only the head costs money.
# See docs/clusters.md. Ray's schema and its autoscaler's scheduler accept it, but it has never been launched.
cluster_name: rec-dist
max_workers: 20
upscaling_speed: 4.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  # On GPU nodes too: JAX brings its own CUDA libraries, and those of Ray's GPU image would come before them.
  image: rayproject/ray:2.61.0-py311-cpu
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
      # Ray's default is Ubuntu 18.04 from the time of CUDA 11.2. This has Docker, and a driver for CUDA 12.
      ImageId: &image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-22.04/latest/ami-id
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200, VolumeType: gp3}}
      # cluster-roles.yaml makes both profiles, and lets the head pass the workers theirs (iam:PassRole).
      IamInstanceProfile: {Name: rec-dist-head}
  cpu_worker:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      InstanceMarketOptions: {MarketType: spot} # A tile on a lost node is done again.
      ImageId: *image
      BlockDeviceMappings: *disk
      IamInstanceProfile: {Name: rec-dist-worker}
  gpu_worker:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 4, GPU: 1}
    # Without this, Ray would rent GPUs for their cores once it can get no more CPU nodes.
    labels: {rec-dist/on-request: "true"}
    docker:
      worker_run_options: [--gpus all]
    worker_setup_commands:
      - pip install "$(ls /tmp/rec-dist/rec_dist-*.tar.gz)[cuda,ray-data]"
    node_config:
      InstanceType: g5.xlarge # Not spot: a training run ends when it loses a worker.
      ImageId: *image
      BlockDeviceMappings: *disk
      IamInstanceProfile: {Name: rec-dist-worker}

# Build the source archive first, which suits the nodes whatever your own machine is: uv build --sdist
file_mounts:
  /tmp/rec-dist: ./dist

setup_commands: [] # Ray's default may install a nightly build of itself.
head_setup_commands:
  - pip install boto3 "$(ls /tmp/rec-dist/rec_dist-*.tar.gz)[ray-data]"
worker_setup_commands:
  - pip install "$(ls /tmp/rec-dist/rec_dist-*.tar.gz)[ray-data]"

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address="$RAY_HEAD_IP:6379"
