# docs/testing.md explains the targets. This file keeps to GNU Make 3.81, which is what macOS has.
PYTHON ?= python3
BIN := .venv/bin
VENV := .venv/.installed
CLUSTER := e2e/cluster/cluster
TEST_WORKERS ?= 2
E2E_WORKERS ?= 4
OLDEST_KUBERNETES := 1.31
PYTHON_313 := .venv/python-3.13
DOCS_VENV := .venv/docs
ACTIONLINT := .venv/actionlint
SEAWEEDFS := .venv/seaweedfs
export PATH := $(PATH):$(CURDIR)/$(SEAWEEDFS)/bin
FIRST_SEED ?= 0
SEED_COUNT ?= 5000
VERSION := $(shell sed -n 's/^version = "\(.*\)"$$/\1/p' pyproject.toml)
CHART := charts/kubeloop
IMAGE_REPOSITORY ?= localhost/kubeloop
IMAGE ?= $(IMAGE_REPOSITORY):$(VERSION)
BUILDER ?= docker
PLATFORMS ?= linux/amd64,linux/arm64
SCRIPTS = $(shell find operator e2e deploy -name '*.sh') $(CLUSTER) e2e/cluster/kind e2e/cluster/native .ci/run
# Starts a recipe's line, and takes the cluster down when that line ends.
NEW_CLUSTER = $(CLUSTER) build && trap '$(CLUSTER) down' EXIT && trap 'exit 130' INT TERM && \
	settings=$$($(CLUSTER) up) && eval "$$settings"
# Starts a recipe's line. It finds helm on the PATH, or else among the test cluster's programs.
WITH_HELM = export PATH="$$PATH:$${CLUSTER_BIN:-$${XDG_CACHE_HOME:-$$HOME/.cache}/test-cluster/bin}" &&
TEST_TARGETS := test test-slow test-system test-runner test-browser
# Those of the given targets that are on make's command line.
asked = $(filter $(1),$(MAKECMDGOALS))

.PHONY: venv pre-commit debian-packages s3-server demo demo-cluster generate lint lint-workflows
.PHONY: $(TEST_TARGETS) coverage run-suites test-python-3.13 simulate
.PHONY: e2e e2e-outages e2e-oldest e2e-main bench cluster-up cluster-down
.PHONY: docs image dist check-release publish-image publish-dist

venv: $(VENV)

$(VENV): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("This needs Python 3.11 or later: set PYTHON to one")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

pre-commit: $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e '.[hooks]'
	$(BIN)/pre-commit install

# What the suites need beyond Python and make. Run it as root.
debian-packages:
	apt-get update -qq
	DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
	  bash busybox-static ca-certificates chromium dash git openssl procps python3 python3-venv rclone >/dev/null

# SeaweedFS, for the e2e tests. With none on the PATH, it takes conda-forge's.
s3-server:
	hash weed 2>/dev/null || micromamba create --quiet --yes --prefix $(SEAWEEDFS) --channel conda-forge seaweedfs=4.18

demo: $(VENV)
	@state=$$(mktemp -d) && trap 'rm -rf "$$state"' EXIT && \
	KUBELOOP_STATE_DIR=$$state $(BIN)/kubeloop run --local examples/first.yaml

# It leaves the cluster up, to be looked at. `make cluster-down` ends it.
demo-cluster:
	$(CLUSTER) build
	$(CLUSTER) up >/dev/null
	$(CLUSTER) dockerfile localhost/kubeloop:demo .
	eval "$$($(CLUSTER) env)" && \
	helm install kubeloop $(CHART) --namespace kubeloop --create-namespace --set image.tag=demo --wait && \
	kubectl apply -f examples/first.yaml && \
	kubectl wait workflow/build --for condition=Finished --timeout 5m && \
	kubectl get workflows && \
	kubectl wait workflow/build --for condition=Ready --timeout 0 >/dev/null
	@echo 'To use this cluster: eval "$$($(CLUSTER) env)". To end it: make cluster-down'

generate: $(VENV)
	$(BIN)/python -m kubeloop.api.codegen.generate
	chart=$$(sed -E 's/^(version|appVersion): .*/\1: $(VERSION)/' $(CHART)/Chart.yaml) && printf '%s\n' "$$chart" >$(CHART)/Chart.yaml
	$(WITH_HELM) manifest=$$(deploy/render.sh) && printf '%s\n' "$$manifest" >deploy/kubeloop.yaml

lint: $(VENV)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck $(SCRIPTS)
	$(BIN)/python -m kubeloop.api.codegen.generate --check

# Apart from `lint`, since actionlint is no Python package. With none on the PATH, it takes conda-forge's.
lint-workflows:
	export PATH="$$PATH:$(CURDIR)/$(ACTIONLINT)/bin" && \
	{ hash actionlint 2>/dev/null || micromamba create --quiet --yes --prefix $(ACTIONLINT) --channel conda-forge actionlint=1.7.12; } && \
	actionlint .github/workflows/*.yml

# Each of these names one suite of tests/conftest.py. Those on one command line share one run of pytest.
$(TEST_TARGETS): run-suites

SUITES = $(patsubst test-%,%,$(patsubst test,test-quick,$(call asked,$(TEST_TARGETS))))
WITH_COVERAGE := --cov --cov-branch --cov-report=term:skip-covered --cov-fail-under=85

run-suites: $(VENV) $(if $(call asked,test),lint)
	$(BIN)/pytest tests -n $(TEST_WORKERS) $(if $(call asked,coverage),$(WITH_COVERAGE),$(SUITES:%=--suite=%))

# Runs every suite, since the thresholds are for all of them together.
coverage: run-suites
	$(BIN)/coverage report --include='*/kubeloop/engine/*' --format=total --precision=1 --fail-under=95
	$(BIN)/coverage report --include='*/kubeloop/formats/*,*/kubeloop/expressions/*,*/kubeloop/spec/*' --format=total --precision=1 --fail-under=95

# The image's Python.
test-python-3.13: $(VENV)
	[ -x $(PYTHON_313)/bin/python ] || micromamba create --quiet --yes --prefix $(PYTHON_313) --channel conda-forge python=3.13 pip
	$(PYTHON_313)/bin/pip install --quiet -c constraints.txt -e '.[dev]'
	$(PYTHON_313)/bin/pytest tests -n $(TEST_WORKERS) --suite quick -p no:cacheprovider

simulate: $(VENV)
	$(BIN)/python -m tests.simulation $(FIRST_SEED) $(SEED_COUNT)

e2e: e2e-outages e2e-oldest e2e-main

# These tests mostly wait, so the image's layers are built beside them, and with -j2 the suites run beside them too.
e2e-outages: $(VENV) s3-server
	$(NEW_CLUSTER) && \
	{ nice $(BIN)/python -m e2e.harness.image & } && \
	{ $(BIN)/pytest e2e -m last --durations 5; code=$$?; wait $$! && exit $$code; }

# One cluster at a time. Some tests check time bounds, so nothing else runs beside these two.
e2e-oldest: $(VENV) $(call asked,$(TEST_TARGETS) coverage test-python-3.13 docs lint-workflows) $(if $(call asked,e2e),e2e-outages)
	export CLUSTER_VERSION=$(OLDEST_KUBERNETES) && $(NEW_CLUSTER) && \
	kubectl version | grep 'Server Version: v$(OLDEST_KUBERNETES)\.' && \
	$(BIN)/pytest e2e -m oldest

e2e-main: $(VENV) s3-server $(if $(call asked,e2e),e2e-oldest)
	$(NEW_CLUSTER) && \
	$(BIN)/python -m e2e.harness.image && \
	$(BIN)/pytest e2e -m 'not last' -n $(E2E_WORKERS) --maxschedchunk 1 --durations 10

# CASES picks some, as in `make bench CASES="window packs"`.
bench: $(VENV) s3-server
	export CLUSTER_AUDIT=Metadata && $(NEW_CLUSTER) && \
	$(BIN)/python -m e2e.bench $(CASES)

cluster-up:
	$(CLUSTER) build
	$(CLUSTER) up

cluster-down:
	$(CLUSTER) down

# Only the extra `docs`, without kubeloop, so that it can be installed while .venv is.
$(DOCS_VENV)/.installed: pyproject.toml constraints.txt
	mkdir -p $(DOCS_VENV)
	$(PYTHON) -m venv $(DOCS_VENV)
	$(PYTHON) -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["docs"], sep="\n")' \
	  >$(DOCS_VENV)/requirements.txt
	$(DOCS_VENV)/bin/pip install --quiet -c constraints.txt -r $(DOCS_VENV)/requirements.txt
	touch $@

docs: $(DOCS_VENV)/.installed
	$(DOCS_VENV)/bin/python tools/stage_manual.py
	$(DOCS_VENV)/bin/zensical build --clean --strict

image:
	$(BUILDER) build --tag $(IMAGE) .

# The wheel, the chart and the one-file install. The last two run the image in IMAGE_REPOSITORY.
# It clears build/lib, from which setuptools would put deleted modules into the wheel.
dist: $(VENV)
	@grep -qxF 'appVersion: $(VERSION)' $(CHART)/Chart.yaml || { echo 'The chart is out of date: run `make generate`' >&2; exit 1; }
	rm -rf dist build/lib build/chart
	mkdir -p dist build
	$(WITH_HELM) deploy/render.sh --set-string 'image.repository=$(IMAGE_REPOSITORY)' >build/kubeloop.yaml
	mv build/kubeloop.yaml dist/
	cp -R $(CHART) build/chart
	sed 's|^  repository: .*|  repository: $(IMAGE_REPOSITORY)|' $(CHART)/values.yaml >build/chart/values.yaml
	$(WITH_HELM) helm package build/chart --destination dist
	$(BIN)/python -m build --quiet --wheel --outdir dist

# The rest is for .github/workflows/release.yml, which sets TAG, IMAGE_REPOSITORY and the credentials.
check-release:
	@[ "$$TAG" = 'v$(VERSION)' ] || { echo "TAG is '$$TAG', but pyproject.toml has the version $(VERSION)" >&2; exit 1; }
	@case '$(IMAGE_REPOSITORY)' in localhost/*) false ;; */*) ;; *) false ;; esac || \
	{ echo 'Set IMAGE_REPOSITORY to where the image goes, as HOST/PATH' >&2; exit 1; }

publish-image: check-release
	printf '%s' "$${REGISTRY_PASSWORD:?}" | \
	  docker login --username "$${REGISTRY_USERNAME:?}" --password-stdin $(firstword $(subst /, ,$(IMAGE_REPOSITORY)))
	docker buildx build --platform $(PLATFORMS) --tag $(IMAGE) --push .

# It uploads what `make dist` has built, so that no build runs with the token.
publish-dist: check-release
	gh release create "$$TAG" dist/* --verify-tag --generate-notes
