site_name: causalmed
site_description: Causal mediation analysis from a declared graph.
use_directory_urls: false
theme:
  variant: classic
  font: false
  palette: { primary: white, accent: blue }
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, search.suggest]
extra_css: [manual.css]
validation:
  invalid_links: true
  invalid_link_anchors: true
markdown_extensions:
  - tests.docs.outputs:Outputs
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., graphs]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_attribute_values: false
            show_labels: false
            show_bases: false
            show_if_no_docstring: true
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            filters: ["!^_", "!^model_", "!^role$"]
            docstring_options: { warn_missing_types: false }
            preload_modules: [causalmed_graphs]
nav:
  - Start:
      - First analysis: index.md
      - tutorial.md
      - gallery.md
      - glossary.md
      - from-r.md
      - from-process.md
  - By kind of study:
      - trial.md
      - observational.md
      - survey.md
      - clusters.md
      - cohort.md
      - panel.md
      - questionnaires.md
  - Declaring:
      - graph.md
      - families.md
      - mediators.md
      - questions.md
      - survival.md
      - designs.md
      - missing.md
      - files.md
  - Analysing:
      - approaches.md
      - effects.md
      - intervals.md
      - checks.md
      - comparing.md
      - sensitivity.md
      - screening.md
      - learners.md
      - power.md
      - reporting.md
  - Methods and evidence:
      - methods.md
      - methods/mediators.md
      - methods/questions.md
      - methods/designs.md
      - methods/inference.md
      - validation.md
      - benchmarks.md
      - references.md
  - Building on it:
      - architecture.md
      - extending.md
      - api.md
