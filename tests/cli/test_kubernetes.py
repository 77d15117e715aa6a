import os
import re
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from tests.installed import program
from trainer import InputError, PreemptedError
from trainer.cli import main
from trainer.errors import NOT_CONVERGED_EXIT_CODE

ROOT = Path(__file__).parents[2]
OLDEST_KUBERNETES = "1.34"
LONGEST_BACK_OFF = 600  # seconds before a Job replaces a pod


@pytest.fixture(
    scope="module", params=sorted(ROOT.glob("k8s/**/kustomization.yaml")), ids=lambda path: path.parent.name
)
def manifests(request):
    return render(request.param.parent)


def render(folder):
    kustomize = program("kustomize", advice="It is on conda-forge, and at kustomize.io.")
    return list(yaml.safe_load_all(subprocess.check_output([kustomize, "build", folder])))


def only(manifests, kind):
    (manifest,) = (manifest for manifest in manifests if manifest["kind"] == kind)
    return manifest


def test_manifests_fit_the_schemas_and_a_misspelt_field_does_not(manifests):
    for manifest in manifests:
        kubernetes_validate.validate(manifest, OLDEST_KUBERNETES, strict=True)
    job = only(manifests, "Job")
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(job | {"spec": job["spec"] | {"paralelism": 2}}, OLDEST_KUBERNETES, strict=True)


def test_the_failure_policy_follows_the_exit_codes(manifests):
    job = only(manifests, "Job")["spec"]
    rules = [rule for rule in job["podFailurePolicy"]["rules"] if "onExitCodes" in rule]
    assert {code: rule["action"] for rule in rules for code in rule["onExitCodes"]["values"]} == {
        PreemptedError.exit_code: "Ignore",
        InputError.exit_code: "FailJob",
        NOT_CONVERGED_EXIT_CODE: "FailJob",
    }
    pod = job["template"]["spec"]
    assert {rule["onExitCodes"]["containerName"] for rule in rules} == {pod["containers"][0]["name"]}
    assert (job["completionMode"], pod["restartPolicy"]) == ("Indexed", "Never")
    assert job["completions"] == job["parallelism"] < job["backoffLimit"]


def test_pods_run_as_the_user_of_the_image(manifests):
    security = only(manifests, "Job")["spec"]["template"]["spec"]["securityContext"]
    assert security["runAsNonRoot"]
    assert f"\nUSER {security['runAsUser']}\n" in (ROOT / "Dockerfile").read_text()


def test_the_last_rank_gets_a_consistent_config(manifests, verbs, monkeypatch):
    job, service = only(manifests, "Job"), only(manifests, "Service")
    template, ranks = job["spec"]["template"], job["spec"]["completions"]
    (container,) = template["spec"]["containers"]
    resources = container["resources"]
    monkeypatch.setenv("JOB_COMPLETION_INDEX", str(ranks - 1))
    for variable in container["env"]:
        if "valueFrom" in variable:
            bound, resource = variable["valueFrom"]["resourceFieldRef"]["resource"].split(".")
        monkeypatch.setenv(variable["name"], variable["value"] if "value" in variable else resources[bound][resource])

    assert main([re.sub(r"\$\((\w+)\)", lambda match: os.environ[match[1]], word) for word in container["args"]]) == 0

    given = verbs.fit.call_args.kwargs
    cluster = given["cluster"]
    assert 0 < cluster.memory_gb < int(resources["limits"]["memory"].removesuffix("Gi"))
    assert cluster.detect == ("google.com/tpu" in resources["limits"])
    asked = [kind for kind in ("gpu", "tpu") if any(name.endswith(kind) for name in resources["limits"])]
    assert [cluster.accelerator] == (asked or [None])
    assert (asked == ["gpu"]) == ({"name": "LD_LIBRARY_PATH", "value": "/usr/local/nvidia/lib64"} in container["env"])
    assert cluster.connect_seconds > LONGEST_BACK_OFF
    assert "ephemeral-storage" in resources["requests"]
    assert cluster.cpu_devices in (None, int(resources["requests"]["cpu"]))
    if not cluster.detect:
        assert (cluster.num_processes, cluster.process_id) == (ranks, ranks - 1)
        host = f"{job['metadata']['name']}-0.{service['metadata']['name']}"
        assert cluster.coordinator == f"{host}:{service['spec']['ports'][0]['port']}"
    assert template["spec"]["subdomain"] == service["metadata"]["name"]
    assert service["spec"]["selector"].items() <= template["metadata"]["labels"].items()

    claim = only(manifests, "PersistentVolumeClaim")
    (volume,) = (volume for volume in template["spec"]["volumes"] if "persistentVolumeClaim" in volume)
    (mount,) = (mount["mountPath"] for mount in container["volumeMounts"] if mount["name"] == volume["name"])
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
    assert claim["spec"]["accessModes"] == ["ReadWriteMany"]
    assert Path(given["data"]).is_relative_to(mount)
    assert Path(given["output_dir"]).is_relative_to(mount)
    assert Path(cluster.compilation_cache).is_relative_to(mount)


def test_the_jobset_runs_the_pods_of_the_gpu_overlay_and_restarts_them_together():
    jobset = yaml.safe_load((ROOT / "k8s" / "jobset.yaml").read_text())
    name, (ranks,) = jobset["metadata"]["name"], jobset["spec"]["replicatedJobs"]
    job, plain = ranks["template"]["spec"], only(render(ROOT / "k8s" / "overlays" / "gpu"), "Job")
    kubernetes_validate.validate(plain | {"spec": job}, OLDEST_KUBERNETES, strict=True)
    assert job["backoffLimit"] == 0 < jobset["spec"]["failurePolicy"]["maxRestarts"]
    assert job["completions"] == job["parallelism"] == plain["spec"]["completions"]
    final = [rule for rule in plain["spec"]["podFailurePolicy"]["rules"] if rule["action"] == "FailJob"]
    assert job["podFailurePolicy"]["rules"] == final
    assert job["template"]["metadata"] == plain["spec"]["template"]["metadata"]

    def apart(pod):
        return {variable["name"]: variable["value"] for variable in pod["containers"][0].pop("env")}, pod

    variables, pod = apart(plain["spec"]["template"]["spec"])
    del pod["subdomain"]
    variables["TRAINER_COORDINATOR"] = f"{name}-{ranks['name']}-0-0.{name}:8476"
    assert apart(job["template"]["spec"]) == (variables, pod)


def volume_manifest(name):
    manifest = yaml.safe_load((ROOT / "k8s" / "volumes" / f"{name}.yaml").read_text())
    kubernetes_validate.validate(manifest, OLDEST_KUBERNETES, strict=True)
    return manifest


def test_either_kind_of_volume_is_given_to_the_user_of_the_pods():
    base = render(ROOT / "k8s" / "base")
    template, claim = only(base, "Job")["spec"]["template"], only(base, "PersistentVolumeClaim")
    user, group = (template["spec"]["securityContext"][key] for key in ("runAsUser", "runAsGroup"))

    pod = volume_manifest("ownership")["spec"]["template"]["spec"]
    (container,), (volume,) = pod["containers"], pod["volumes"]
    assert container["command"] == ["chown", f"{user}:{group}", container["volumeMounts"][0]["mountPath"]]
    assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]

    bucket = volume_manifest("gke-bucket")["spec"]
    uncached = {"metadata-cache:ttl-secs:0", "metadata-cache:negative-ttl-secs:0"}
    assert {f"uid={user}", f"gid={group}", *uncached} <= set(bucket["mountOptions"])
    assert bucket["accessModes"] == claim["spec"]["accessModes"]
    assert bucket["capacity"] == claim["spec"]["resources"]["requests"]
    assert template["metadata"]["annotations"]["gke-gcsfuse/volumes"] == "true"


def test_the_manuals_command_follows_the_logs_of_every_pod(manifests):
    job = only(manifests, "Job")["spec"]
    (command,) = re.findall(r"^kubectl logs .*", (ROOT / "docs" / "clusters.md").read_text(), re.MULTILINE)
    selector = dict(label.split("=") for label in re.search(r" -l (\S+)", command)[1].split(","))
    assert selector.items() <= job["template"]["metadata"]["labels"].items()
    assert int(re.search(r"--max-log-requests=(\d+)", command)[1]) >= job["completions"]
