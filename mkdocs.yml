site_name: cosim
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [docs/docstrings.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Start here:
      - start/site.md
      - start/feeder.md
      - start/controller.md
  - How to:
      - how-to/your-own-site.md
      - how-to/your-own-feeder.md
      - how-to/unbalanced-feeders.md
      - how-to/what-if.md
      - how-to/events.md
      - how-to/resilience.md
      - how-to/scheduling.md
      - how-to/commitment.md
      - how-to/sizing.md
      - how-to/hosting-capacity.md
      - how-to/reinforcement.md
      - how-to/neighbourhood.md
      - how-to/reduced-models.md
      - how-to/uncertainty.md
      - how-to/reports.md
      - how-to/long-runs.md
      - how-to/writing-a-controller.md
      - how-to/testing.md
      - how-to/writing-a-component.md
      - how-to/reinforcement-learning.md
      - how-to/other-simulators.md
  - Reference:
      - reference/command-line.md
      - reference/python.md
      - reference/scenarios.md
      - reference/scenario-reference.md
      - reference/networks.md
      - reference/opendss.md
      - reference/series.md
      - reference/series-files.md
      - reference/weather.md
      - reference/models.md
      - reference/controllers.md
      - reference/regulators.md
      - reference/islands.md
      - reference/tariffs.md
      - reference/economics.md
      - reference/results.md
      - reference/study-results.md
      - reference/notes.md
      - reference/upgrading.md
      - reference/glossary.md
  - Background:
      - methods/scheduling.md
      - methods/searches.md
      - methods/typical-days.md
      - methods/markov.md
      - methods/commitment.md
      - papers.md
      - benchmarks.md
      - architecture.md
