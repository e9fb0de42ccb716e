site_name: groupbayes
site_description: Bayesian inference about groups of subjects
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk
strict: true
hooks: [scripts/site_pages.py]
watch: [README.md, src]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # One entry may describe several options, and then has no type.
            docstring_options: {warn_missing_types: false}
            extensions: [scripts/site_docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# A page of docs/ that is not named here joins the guides.
nav:
  - Start:
      - Overview: index.md
      - first-study.md
      - concepts.md
      - notebooks/index.md
      - from-matlab.md
  - Guides:
      - studies.md
      - bids.md
      - rest.md
      - repeated-measures.md
      - own-models.md
      - quality.md
      - effects.md
      - subgroups.md
      - selection.md
      - savage-dickey.md
      - power.md
      - reporting.md
      - warnings.md
      - long-runs.md
      - extending.md
  - Reference:
      - reference.md
      - results.md
      - files.md
      - command-line.md
      - models/index.md
      - citing.md
      - CHANGELOG.md
  - Background:
      - methods.md
      - validation.md
      - development.md
      - sampler.md
