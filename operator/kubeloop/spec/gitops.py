"""Tells from a Workflow's metadata whether a deployment tool manages it."""

from typing import Any

HELM = "Helm"

# Text that each tool leaves in the keys of labels and annotations, or in the name of a field manager. Helm comes last,
# because the other two can install a chart.
_MARKERS = {
    "Flux": ("toolkit.fluxcd.io/", "kustomize-controller", "helm-controller"),
    "Argo CD": ("argocd.argoproj.io/", "argocd-"),
    HELM: ("meta.helm.sh/release-name",),
}


def managing_tool(metadata: dict[str, Any]) -> str:
    """The tool's name, or an empty string."""
    if any(owner["kind"] == "CronWorkflow" for owner in metadata.get("ownerReferences") or ()):
        return ""  # Any such labels were copied from the CronWorkflow's `workflow`.
    labels = metadata.get("labels") or {}
    managers = (entry.get("manager") or "" for entry in metadata.get("managedFields") or ())
    text = " ".join((*labels, *(metadata.get("annotations") or ()), *managers))
    by_label = HELM if labels.get("app.kubernetes.io/managed-by") == HELM else ""
    return next((tool for tool, markers in _MARKERS.items() if any(marker in text for marker in markers)), by_label)
