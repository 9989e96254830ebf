site_name: jaxfem
site_description: Differentiable finite elements in pure-functional JAX
use_directory_urls: false  # So that the site opens from the disk.
extra_css: [style.css]

theme:
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - index.md
  - Tutorials:
      - tutorial.md
      - equations.md
      - gallery.md
  - How-to guides:
      - loads.md
      - stresses.md
      - history.md
      - vector-elements.md
      - jumps.md
      - time-loops.md
      - inverse.md
      - priors.md
      - design.md
      - own-solver.md
      - files.md
      - devices.md
      - coming-from.md
  - Topics:
      - meshes.md
      - solvers.md
      - optimizers.md
      - performance.md
      - development.md
  - Reference:
      - reference.md
      - reference/meshes.md
      - reference/spaces.md
      - reference/forms.md
      - reference/problems.md
      - reference/solvers.md
      - reference/inverse.md
      - reference/elements.md
      - reference/plot.md
      - conventions.md

markdown_extensions:
  - mathml  # In tools/.
  - tables
  - admonition
  - toc: {permalink: true}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_(?!_call__|_matmul__)"]
            heading_level: 2
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
