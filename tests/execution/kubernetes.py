"""A real Kubernetes control plane with the Dask operator, on the loopback of a network namespace of its own.

It has no node, so no pod ever starts.
"""

import json
import secrets
from contextlib import closing, contextmanager
from importlib.metadata import files

from tests.execution.network import Network
from tests.execution.processes import require, wait_until

SERVER = "https://127.0.0.1:6443"
CONTROLLERS = "garbagecollector,serviceaccount,job,deployment,replicaset"


class ControlPlane:
    def __init__(self, lab, host):
        self._lab, self._host = lab, host

    def login(self, name, token):
        """The prefix of a command that runs as the holder of this token."""
        file = self._lab.folder / f"{name}.kubeconfig"
        cluster = {"server": SERVER, "certificate-authority": str(self._lab.folder / "apiserver.crt")}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": name, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": name, "namespace": "default"}}],
        }
        file.write_text(json.dumps({"apiVersion": "v1", "kind": "Config", "current-context": "test", **config}))
        return *self._host, "env", f"KUBECONFIG={file}", f"HOME={self._lab.folder}"

    def start(self):
        lab, token = self._lab, secrets.token_hex()
        (lab.folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        lab.run("openssl", "genrsa", "-out", "accounts.key", 2048)
        self._admin = self.login("admin", token)
        etcd = "http://127.0.0.1:2379"
        lab.start(*self._host, "etcd", f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}")
        server = lab.start(
            *(*self._host, "kube-apiserver", f"--etcd-servers={etcd}", f"--cert-dir={lab.folder}"),
            *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", "--endpoint-reconciler-type=none"),
            *("--authorization-mode=RBAC", "--token-auth-file=tokens.csv", f"--service-account-issuer={SERVER}"),
            *("--service-account-key-file=accounts.key", "--service-account-signing-key-file=accounts.key"),
            "--service-cluster-ip-range=10.96.0.0/24",
        )
        server.reaches(lambda: self.succeeds("get", "--raw=/readyz"), "readiness")
        for file in files("dask-kubernetes"):
            if file.match("crds/*.yaml"):
                self.kubectl("create", "--filename", file.locate())
        self.kubectl("wait", "--for=condition=Established", "customresourcedefinitions", "--all", "--timeout=200s")
        manager = ("kube-controller-manager", "--kubeconfig=admin.kubeconfig", "--secure-port=0")
        lab.start(*self._admin, *manager, "--leader-elect=false", f"--controllers={CONTROLLERS}")
        operator = ("kopf", "run", "--module=dask_kubernetes.operator.controller", "--all-namespaces", "--standalone")
        lab.start(*self._admin, *operator).says("Initial authentication has finished")
        wait_until(lambda: self.succeeds("get", "serviceaccount", "default"), "the default service account")

    def call(self, *words):
        return self._lab.start(*self._admin, "kubectl", *words)

    def kubectl(self, *words):
        return self.call(*words).ends_with(0).stdout

    def succeeds(self, *words):
        return self.call(*words).status() == 0

    def get(self, kinds, *selection):
        return json.loads(self.kubectl("get", kinds, *selection, "--output=json"))["items"]


@contextmanager
def control_plane(lab):
    tools = ("etcd", "kube-apiserver", "kube-controller-manager", "kubectl", "openssl")
    require(*tools, modules=["dask_kubernetes"])
    with closing(Network(lab)) as network:
        plane = ControlPlane(lab, network.host("10.0.0.1"))
        plane.start()
        yield plane
