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
  - Learn:
      - tutorial.md
      - logs.md
      - your-agent.md
      - libraries.md
  - Reference:
      - environment.md
      - scenarios.md
      - networks.md
      - rates.md
      - policies.md
      - evaluation.md
      - training.md
      - sweeps.md
      - fitting.md
      - scheduler.md
      - api.md
      - glossary.md
  - Results:
      - leaderboard.md
      - studies.md
      - paper.md
      - performance.md
  - architecture.md
