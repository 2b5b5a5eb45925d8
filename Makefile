BIN := .venv/bin
VENV := .venv/.installed
CLUSTER := e2e/cluster/cluster
E2E_WORKERS ?= 4
OLDEST_KUBERNETES := 1.31
PYTHON_313 := .venv/python-3.13
IMAGE ?= localhost/kubeloop:0.1.0
BUILDER ?= docker
SCRIPTS = $(shell find operator e2e deploy -name '*.sh') $(CLUSTER) e2e/cluster/kind e2e/cluster/native .ci/run
# Starts a recipe's line, and takes the cluster down when that line ends.
NEW_CLUSTER = $(CLUSTER) build && trap '$(CLUSTER) down' EXIT && trap 'exit 130' INT TERM && \
	settings=$$($(CLUSTER) up) && eval "$$settings"

.PHONY: venv demo demo-cluster image generate lint test test-python-3.13 e2e e2e-outages e2e-oldest e2e-main bench cluster-up cluster-down

venv: $(VENV)

$(VENV): pyproject.toml constraints.txt
	python3 -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

demo: $(VENV)
	@state=$$(mktemp -d) && trap 'rm -rf "$$state"' EXIT && \
	KUBELOOP_STATE_DIR=$$state $(BIN)/kubeloop run --local examples/first.yaml

# It leaves the cluster up, to be looked at. `make cluster-down` ends it.
demo-cluster:
	$(CLUSTER) build
	$(CLUSTER) up >/dev/null
	$(CLUSTER) dockerfile localhost/kubeloop:demo .
	eval "$$($(CLUSTER) env)" && \
	helm install kubeloop charts/kubeloop --namespace kubeloop --create-namespace --set image.tag=demo --wait && \
	kubectl apply -f examples/first.yaml && \
	kubectl wait workflow/build --for condition=Finished --timeout 5m && \
	kubectl get workflows && \
	kubectl wait workflow/build --for condition=Ready --timeout 0 >/dev/null
	@echo 'To use this cluster: eval "$$($(CLUSTER) env)". To end it: make cluster-down'

image:
	$(BUILDER) build --tag $(IMAGE) .

generate: $(VENV)
	$(BIN)/python -m kubeloop.api.codegen.generate
	eval "$$($(CLUSTER) env)" && manifest=$$(deploy/render.sh) && printf '%s\n' "$$manifest" >deploy/kubeloop.yaml

lint: $(VENV)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck $(SCRIPTS)
	$(BIN)/python -m kubeloop.api.codegen.generate --check

test: lint
	$(BIN)/pytest tests -n 2 --cov --cov-branch --cov-report=term:skip-covered --cov-fail-under=85
	$(BIN)/coverage report --include='*/kubeloop/engine/*' --format=total --precision=1 --fail-under=95
	$(BIN)/coverage report --include='*/kubeloop/formats/*,*/kubeloop/expressions/*,*/kubeloop/spec/*' --format=total --precision=1 --fail-under=95

# The image's Python. Its browser tests would show nothing new.
test-python-3.13: $(VENV)
	[ -x $(PYTHON_313)/bin/python ] || micromamba create --quiet --yes --prefix $(PYTHON_313) --channel conda-forge python=3.13 pip
	$(PYTHON_313)/bin/pip install --quiet -c constraints.txt -e '.[dev]'
	$(PYTHON_313)/bin/pytest tests -n 2 --ignore tests/ui/test_page.py -p no:cacheprovider

e2e: e2e-outages e2e-oldest e2e-main

# These tests mostly wait, so the image's layers are built beside them, and with -j2 so is `test`.
e2e-outages: $(VENV)
	$(NEW_CLUSTER) && \
	{ nice $(BIN)/python -m e2e.harness.image & } && \
	{ $(BIN)/pytest e2e -m last --durations 5; code=$$?; wait $$! && exit $$code; }

# One cluster at a time. Some tests check time bounds, so nothing else runs beside these two.
e2e-oldest: $(VENV) $(filter test test-python-3.13,$(MAKECMDGOALS)) $(if $(filter e2e,$(MAKECMDGOALS)),e2e-outages)
	export CLUSTER_VERSION=$(OLDEST_KUBERNETES) && $(NEW_CLUSTER) && \
	kubectl version | grep 'Server Version: v$(OLDEST_KUBERNETES)\.' && \
	$(BIN)/pytest e2e -m oldest

e2e-main: $(VENV) $(if $(filter e2e,$(MAKECMDGOALS)),e2e-oldest)
	$(NEW_CLUSTER) && \
	$(BIN)/python -m e2e.harness.image && \
	$(BIN)/pytest e2e -m 'not last' -n $(E2E_WORKERS) --maxschedchunk 1 --durations 10

# CASES picks some, as in `make bench CASES="window packs"`.
bench: $(VENV)
	export CLUSTER_AUDIT=Metadata && $(NEW_CLUSTER) && \
	$(BIN)/python -m e2e.bench $(CASES)

cluster-up:
	$(CLUSTER) build
	$(CLUSTER) up

cluster-down:
	$(CLUSTER) down
