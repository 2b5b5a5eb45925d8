# The manual as a site. `make docs` builds it with Zensical, which reads MkDocs's format.
site_name: kubeloop
site_description: "Run a loop on Kubernetes: parallel batches that checkpoint and resume"
# tools/stage_manual.py fills this with docs/, and with the files outside it that the pages link to.
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false

validation:
  invalid_links: true
  invalid_link_anchors: true

theme:
  font: false  # so that a reader's browser fetches no fonts from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

# Every page of docs/ but index.md must be here. `repository/` stands for the root of the checkout.
nav:
  - Getting started:
      - tutorial.md
      - concepts.md
      - migrating.md
  - Guides:
      - workflow.md
      - resuming.md
      - steps.md
      - programs.md
      - outputs.md
      - loops.md
      - packs.md
      - workers.md
      - storage.md
      - lists.md
      - expressions.md
      - workflowtemplate.md
      - answer.md
      - schedules.md
      - locks.md
      - expiry.md
      - local.md
      - python.md
      - dashboard.md
  - Operating:
      - install.md
      - operations.md
      - security.md
      - gitops.md
      - backup.md
      - nodes.md
      - admission.md
      - troubleshooting.md
  - Reference:
      - reference.md
      - status.md
      - functions.md
      - commands.md
      - kubeconfig.md
      - guarantees.md
      - performance.md
  - Contributing:
      - repository/CONTRIBUTING.md
      - architecture.md
      - testing.md
      - repository/SECURITY.md
