"""``cluster.yaml`` and its roles, put to Ray's own validation and scheduler offline; and the bound on Ray."""

import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest
import ray
import yaml
from packaging.requirements import Requirement
from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig
from ray.autoscaler.v2.scheduler import ResourceDemandScheduler, SchedulingRequest
from ray.autoscaler.v2.utils import ResourceRequestUtil
from ray.core.generated.common_pb2 import LabelSelectorOperator

from rec_dist.actors.placement import Seat

ROOT = Path(__file__).parents[2]
CLUSTER, ROLES = (
    yaml.safe_load((ROOT / name).read_text()) for name in ("cluster.yaml", "cluster-roles.yaml")
)


def launched(seat, count):
    """The nodes that the autoscaler would start for so many waiting workers."""
    configuration, options = AutoscalingConfig(CLUSTER, skip_content_hash=True), seat.options()
    selector = [
        (key, LabelSelectorOperator.LABEL_OPERATOR_NOT_IN, [value.removeprefix("!")])
        for key, value in options["label_selector"].items()
    ]
    resources = {
        name: options[key] for name, key in (("CPU", "num_cpus"), ("GPU", "num_gpus")) if options[key]
    }
    request = ResourceRequestUtil.make(resources, label_selectors=[selector] if selector else None)
    reply = ResourceDemandScheduler().schedule(
        SchedulingRequest(
            disable_launch_config_check=True,
            node_type_configs=configuration.get_node_type_configs(),
            max_num_nodes=configuration.get_max_num_nodes(),
            resource_requests=ResourceRequestUtil.group_by_count([request] * count),
        )
    )
    return sum((Counter({launch.instance_type: launch.count}) for launch in reply.to_launch), Counter())


def test_gpus_are_rented_only_for_a_job_that_asks_for_them():
    assert launched(Seat(), 0) == {}
    assert launched(Seat(), 32) == {"cpu_worker": 2}
    assert launched(Seat(), 300) == {"cpu_worker": 16}  # Not even when the CPU nodes have run out.
    assert launched(Seat(gpus=0.25), 8) == {"gpu_worker": 2}
    assert CLUSTER["available_node_types"]["cpu_worker"]["node_config"]["InstanceMarketOptions"] == {
        "MarketType": "spot"
    }


def test_the_head_may_start_every_type_of_worker():
    resources = ROLES["Resources"]
    roles = {
        resource["Properties"]["InstanceProfileName"]: resource["Properties"]["Roles"][0]["Ref"]
        for resource in resources.values()
        if resource["Type"] == "AWS::IAM::InstanceProfile"
    }
    nodes = {name: node["node_config"] for name, node in CLUSTER["available_node_types"].items()}
    (policy,) = resources[roles[nodes.pop("head")["IamInstanceProfile"]["Name"]]]["Properties"]["Policies"]
    rules = {action: rule for rule in policy["PolicyDocument"]["Statement"] for action in rule["Action"]}
    for node in nodes.values():
        role = roles[node["IamInstanceProfile"]["Name"]]
        assert rules["iam:PassRole"]["Resource"] == {"Fn::GetAtt": [role, "Arn"]}
        readable = rules["ssm:GetParameters"]["Resource"].partition(":parameter")[2].removesuffix("*")
        assert node["ImageId"].startswith(f"resolve:ssm:{readable}") and "nvidia-driver" in node["ImageId"]
    assert CLUSTER["cluster_name"] in rules["ec2:TerminateInstances"]["Condition"]["StringEquals"].values()


@pytest.fixture(scope="module")
def ray_versions():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return next(need.specifier for need in map(Requirement, dependencies) if need.name == "ray")


def test_the_nodes_run_a_ray_that_the_package_accepts(ray_versions):
    assert re.search(r":([\d.]+)-", CLUSTER["docker"]["image"])[1] in ray_versions


def test_ray_s_internals_are_used_in_one_module_and_no_untried_ray_is_accepted(ray_versions):
    sources = (ROOT / "rec_dist").rglob("*.py")
    users = [file.name for file in sources if re.search(r"\bray\.(_[a-z]|experimental)", file.read_text())]
    assert users == ["ray_internals.py"]
    major, minor = map(int, ray.__version__.split(".")[:2])
    assert ray.__version__ in ray_versions and f"{major}.{minor + 1}.0" not in ray_versions
