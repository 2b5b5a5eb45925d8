"""A plain JSON client for the test cluster. Polling through kubectl would use much of a small machine's CPU."""

import os
import shutil
from pathlib import Path

import pytest
import requests
from requests.adapters import HTTPAdapter, Retry

GROUPS = {
    "api/v1": "nodes namespaces pods configmaps secrets events resourcequotas persistentvolumes persistentvolumeclaims",
    "apis/batch/v1": "jobs",
    "apis/kubeloop.dev/v1alpha1": "workflows cronworkflows workflowtemplates answers",
    "apis/admissionregistration.k8s.io/v1": (
        "validatingadmissionpolicies validatingadmissionpolicybindings "
        "mutatingadmissionpolicies mutatingadmissionpolicybindings"
    ),
}
PREFIXES = {resource: prefix for prefix, resources in GROUPS.items() for resource in resources.split()}

# The contexts that are made for testing. Each maps to an image in that cluster with a static busybox.
HELPER_IMAGES = {"test-cluster": "busybox:1.37", "kind-test-cluster": "busybox:1.37-musl"}
ADVICE = 'Run `make e2e`, or `make cluster-up` and then `eval "$(e2e/cluster/cluster env)"`.'


class Api:
    def __init__(self):
        from kubernetes import client, config  # This import is slow, and collecting tests does not need it.

        kubeconfig = Path(os.environ.get("KUBECONFIG", ""))
        if not kubeconfig.is_file() or not shutil.which("kubectl"):
            pytest.fail(f"There is no test cluster: KUBECONFIG or kubectl is missing. {ADVICE}", pytrace=False)
        context = config.list_kube_config_contexts(str(kubeconfig))[1]["name"]
        if context not in HELPER_IMAGES:
            pytest.fail(f"The context {context} was not made for testing. {ADVICE}", pytrace=False)
        self.helper_image = HELPER_IMAGES[context]
        self.shared_folder = kubeconfig.parent / "evidence"

        settings = client.Configuration()
        config.load_kube_config(str(kubeconfig), client_configuration=settings)
        self.host = settings.host
        self.session = requests.Session()
        self.session.trust_env = False
        # Retry on 429, as kubectl does. The API server gives that code for a new CRD until its cache is filled.
        busy = Retry(10, connect=0, read=False, allowed_methods=None, status_forcelist=[429], raise_on_status=False)
        self.session.mount("https://", HTTPAdapter(max_retries=busy))
        self.session.verify = settings.ssl_ca_cert
        self.session.cert = (settings.cert_file, settings.key_file) if settings.cert_file else None
        self.session.headers.update({auth["key"]: auth["value"] for auth in settings.auth_settings().values()})
        try:
            self.call("GET", "namespaces/default")
        except requests.ConnectionError:
            pytest.fail(f"The test cluster does not answer. {ADVICE}", pytrace=False)

    def send(self, method, path, namespace=None, body=None, **query):
        """One request for a path such as "workflows/build/status". A PATCH is a merge patch."""
        scope = f"namespaces/{namespace}/" if namespace else ""
        url = f"{self.host}/{PREFIXES[path.split('/')[0]]}/{scope}{path}"
        headers = {"Content-Type": "application/merge-patch+json"} if method == "PATCH" else {}
        return self.session.request(method, url, json=body, params=query, headers=headers, timeout=60)

    def call(self, method, path, namespace=None, body=None, **query):
        response = self.send(method, path, namespace, body, **query)
        assert response.ok, f"{method} {path}: {response.status_code} {response.text}"
        return response.json()
