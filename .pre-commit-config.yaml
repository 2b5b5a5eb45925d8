# `make pre-commit` turns these on. They use the project's own tools, at the versions in constraints.txt.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check --fix
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: lint
        name: make lint
        entry: make lint
        language: system
        pass_filenames: false
      - id: lint-workflows
        name: make lint-workflows
        entry: make lint-workflows
        language: system
        files: ^\.github/workflows/
        pass_filenames: false
