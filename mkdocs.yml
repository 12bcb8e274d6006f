site_name: dynax
site_description: Differentiable bifurcation analysis on JAX
strict: true
use_directory_urls: false  # so that the site also opens from a folder
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # The docstrings leave types to the signatures, and skip arguments that explain themselves.
            docstring_options: {warn_missing_types: false, warn_unknown_params: true}
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Explore in the browser: explore.md
      - From MatCont, AUTO or XPPAUT: other_programs.md
  - Models:
      - Writing a model: models.md
      - kinds.md
      - sbml.md
      - xppaut.md
  - Analyses:
      - diagrams.md
      - checks.md
      - points.md
      - cycles.md
      - scans.md
      - search.md
      - methods.md
  - Look up:
      - reference.md
      - command.md
      - files.md
      - performance.md
      - architecture.md
  - Five papers:
      - papers/rosenzweig_macarthur.md
      - papers/predator_competition.md
      - papers/immigration.md
      - papers/allee_memory.md
      - papers/food_chain.md
