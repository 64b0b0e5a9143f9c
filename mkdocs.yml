# `make docs` builds the manual as a site. Any broken link fails that.
site_name: Calibrant
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pipeline, flows]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            filters: ["!^_"]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - decision.md
      - glossary.md
  - Tasks:
      - python.md
      - programs.md
      - fmu.md
      - fidelity.md
      - manual-runs.md
      - simulator.md
      - scatter.md
      - tables.md
      - misfit.md
      - errors.md
      - priors.md
      - clusters.md
      - monitoring.md
      - questions.md
      - experiments.md
      - checking.md
  - Methods:
      - methods.md
      - emulator.md
      - search.md
      - likelihood-surrogate.md
      - discrepancy.md
      - error-model.md
      - transposition.md
      - conditional.md
  - Reference:
      - warnings.md
      - campaign.md
      - commands.md
      - reference.md
      - store.md
      - benchmarks.md
      - architecture.md
