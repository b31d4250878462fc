site_name: InfoTree
site_description: Reinforcement learning on rollout trees for tool-using language-model agents
site_dir: build/site
use_directory_urls: false  # so that the pages also open from the disk
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# In this order: the second handles the links of the first one's pages.
hooks: [docs/site/api.py, docs/site/links.py, docs/site/search.py]
watch: [README.md, infotree]
exclude_docs: |
  /site/*.py
  __pycache__/

theme:
  name: material
  font: false  # web fonts would come from the network
  icon: {logo: material/file-tree}
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light mode}
extra_css: [site/style.css]
extra_javascript: [site/search.js]

markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_symbol_type_heading: true
            show_source: false
            show_labels: false
            members_order: source
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 80
            docstring_section_style: list

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - from-trl.md
      - concepts.md
  - Guides:
      - writing-an-environment.md
      - other-environments.md
      - programs.md
      - repositories.md
      - task-files.md
      - pictures.md
      - forking.md
      - training.md
      - long-runs.md
      - hard-tasks.md
      - writing-a-strategy.md
      - evaluation.md
      - explaining.md
      - exporting.md
      - viewing.md
      - gpus.md
      - vllm.md
  - Catalogue:
      - environments.md
      - sandboxes.md
      - models.md
  - Reference:
      - Python API: api.md  # docs/site/api.py adds a page below it for each of its sections
      - options.md
      - commands.md
      - strategies.md
      - trl-compatibility.md
      - logs.md
      - file-formats.md
      - architecture.md
  - Evidence:
      - study.md
      - hard-study.md
      - direction.md
      - paper-claims.md
      - measurements.md
