"""The labels, annotations and owner references that tie Jobs, ConfigMaps and claims to their Workflow."""

from kubeloop.api.constants import API_VERSION, GROUP, WORKFLOW_LABEL
from kubeloop.api.labels import label_value
from kubeloop.cluster.http.api import Api, ApiError, Resource
from kubeloop.engine.desired import Identity
from kubeloop.reconcile.backend import Object, TransientError

# These labels and annotations are private. Only the ones in api/constants.py are promised to users.
UID_LABEL = f"{GROUP}/workflow-uid"
RUN_LABEL = f"{GROUP}/run"
ADDRESS = f"{GROUP}/address"
PATH = f"{GROUP}/path"
NUDGED = f"{GROUP}/nudged"  # Changed on a Job to make the Job controller try again at once.
STOPPED = f"{GROUP}/stopped"  # On a pod that the operator stopped as cleanup, such as for a leftover sidecar.
INTERRUPTED = f"{GROUP}/interrupted"  # On a pod that the operator stopped while its program was running.
PACK = f"{GROUP}/pack"
WORKER = f"{GROUP}/worker"
PAGES = f"{GROUP}/pages"  # The pages that a Job mounts, separated by commas.
LOCKS = f"{GROUP}/locks"  # The locks under which a Job or a pod runs, as a JSON map from request id to name.

QUEUE_LABEL = "kueue.x-k8s.io/queue-name"


class NameTaken(TransientError):
    """An object with the wanted name exists, and the Workflow is not its controller."""

    def __init__(self, kind: str, found: Object) -> None:
        name = found["metadata"]["name"]
        super().__init__(f"the name {name} is taken by a {kind} that is not this Workflow's: delete that one")
        self.found = found


def identity_of(workflow: Object) -> Identity:
    metadata = workflow["metadata"]
    return Identity(metadata["name"], metadata["namespace"], metadata["uid"])


def selector_for(owner: Identity) -> dict[str, str]:
    return {"labelSelector": f"{UID_LABEL}={owner.uid}"}


def selector_by_name(owner: Identity) -> dict[str, str]:
    """A selector that also finds the objects of an earlier Workflow with the same name."""
    return {"labelSelector": f"{WORKFLOW_LABEL}={label_value(owner.name)},{UID_LABEL}"}


def owner_reference(owner: Identity) -> Object:
    return {"apiVersion": API_VERSION, "kind": "Workflow", "name": owner.name, "uid": owner.uid}


def owned_metadata(owner: Identity, name: str) -> Object:
    return {
        "name": name,
        "labels": {WORKFLOW_LABEL: label_value(owner.name), UID_LABEL: owner.uid},
        "ownerReferences": [owner_reference(owner) | {"controller": True}],
    }


def controller_of(found: Object) -> str | None:
    """The UID of the object's controlling owner."""
    references = found["metadata"].get("ownerReferences") or ()
    return next((reference["uid"] for reference in references if reference.get("controller")), None)


async def create_owned(
    api: Api, resource: Resource, owner: Identity, manifest: Object, *, brief: bool = False
) -> Object:
    """Creates the object, or returns the object that an earlier try created."""
    name = manifest["metadata"]["name"]
    try:
        return await api.write("POST", resource.path(owner.namespace), manifest, brief=brief, fieldValidation="Strict")
    except ApiError as error:
        # A conflict in the update of a ResourceQuota also has the code 409, so the reason decides.
        if error.reason != "AlreadyExists" or (found := await api.get(resource.path(owner.namespace, name))) is None:
            raise
    if controller_of(found) != owner.uid:
        raise NameTaken(manifest["kind"], found)
    return found
