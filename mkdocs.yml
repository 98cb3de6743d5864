# `make docs` builds the manual into site/. Paths are from the root of the repository.
site_name: esjax
hooks: [tools/site_files.py]
strict: true
use_directory_urls: false  # so that site/index.html opens with no server
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /experiments/
theme:
  name: mkdocs
  navigation_depth: 3
markdown_extensions:
  - toc: { permalink: true }
nav:
  - Home: README.md
  - Tutorials:
      - docs/tutorials/first_comparison.md
      - docs/tutorials/own_agent.md
      - docs/tutorials/weather_to_firmware.md
  - Research:
      - docs/model.md
      - docs/methods.md
      - docs/python.md
      - docs/own_methods.md
      - docs/scenarios.md
      - docs/tasks.md
      - docs/agents.md
      - docs/paper.md
      - docs/performance.md
  - Hardware:
      - docs/files.md
      - docs/traces.md
      - docs/sizing.md
      - docs/firmware.md
  - Reference:
      - docs/reference/esjax.md
      - docs/reference/tasks.md
      - docs/reference/traces.md
      - docs/reference/adapters.md
      - docs/reference/scenario.md
      - docs/reference/commands.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md
