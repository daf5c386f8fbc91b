site_name: drdid
site_description: Distributional difference-in-differences for Python
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [site.css]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false  # The built site needs no network.
  features: [navigation.sections, content.code.copy]
markdown_extensions: [admonition, attr_list, tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            line_length: 88
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - A first paper: tutorial.md
  - Choosing a design: choosing.md
  - Look-up:
      - Method: method.md
      - Measuring the assumption: assumption.md
      - Designs: designs.md
      - Inference: inference.md
      - Follow-up questions: follow-ups.md
      - Data and formulas: data.md
      - Warnings and notes: warnings.md
      - Limits: limits.md
      - Coming from R or Stata: migrating.md
      - API reference: api.md
      - References: references.md
  - Vignettes:
      - Quick start: vignettes/quickstart.md
      - A paper's results section: vignettes/results_section.md
      - Workers' compensation: vignettes/injury.md
      - Staggered adoption: vignettes/staggered_adoption.md
      - One treated state: vignettes/one_treated_state.md
      - Synthetic weights: vignettes/synthetic_weights.md
      - Triple differences: vignettes/triple_differences.md
      - A minimum-wage rise: vignettes/minimum_wage.md
      - Joint outcomes: vignettes/joint_outcomes.md
      - Survey designs: vignettes/survey_designs.md
      - Choosing a specification: vignettes/choosing_a_specification.md
      - Card and Krueger: vignettes/card_krueger.md
  - How well it works:
      - Evidence: evidence.md
      - Replication: replication.md
      - Performance: performance.md
  - Project:
      - A map of the code: contributing.md
      - The saved format: format.md
      - Licence and credits: licence.md
