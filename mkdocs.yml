# `make docs` builds the manual into site/. Paths are from the root of the repository.
site_name: esjax
hooks: [tools/site_files.py, tools/reference.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/examples.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 4
            show_bases: false
            show_root_toc_entry: false
            show_source: false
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
  - pymdownx.superfences
nav:
  - Home: README.md
  - Tutorials:
      - docs/tutorials/first_comparison.md
      - docs/tutorials/own_agent.md
      - docs/tutorials/own_model.md
      - docs/tutorials/weather_to_firmware.md
  - Research:
      - docs/model.md
      - docs/models.md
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
      - docs/reference/models.md
      - docs/reference/tasks.md
      - docs/reference/traces.md
      - docs/reference/adapters.md
      - docs/reference/scenario.md
      - docs/reference/commands.md
  - CHANGELOG.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md
