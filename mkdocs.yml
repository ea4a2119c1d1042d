site_name: BayesQueue
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [scripts/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - Home: index.md
  - Start here:
      - install.md
      - environment.md
      - training.md
      - benchmark.md
  - Results:
      - leaderboard.md
      - studies.md
      - method.md
  - Scoring a policy:
      - tutorial.md
      - your-agent.md
      - libraries.md
      - policies.md
      - evaluation.md
      - long-run.md
      - sweeps.md
      - figures.md
  - Scenarios:
      - scenarios.md
      - presets.md
      - networks.md
      - streams.md
      - shapes.md
      - unknown-rates.md
      - working-day.md
      - limits.md
  - Robustness, transfer and planning:
      - wrong-priors.md
      - task-sets.md
      - planning.md
  - Your own system:
      - logs.md
      - fitting.md
  - Look up:
      - api.md
      - glossary.md
      - systems.md
      - paper.md
      - performance.md
      - architecture.md
