site_name: jaxsurr
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - style.css
nav:
  - index.md
  - Tutorials:
      - Study a simulator: tutorials/simulator.md
      - Derivatives for JAX users: tutorials/jax.md
  - Guides:
      - choosing.md
      - inputs.md
      - models.md
      - results.md
      - emulators.md
      - decisions.md
      - derivatives.md
      - optimisation.md
      - simulators.md
      - command.md
      - run.md
      - salib.md
  - Reference:
      - api.md
      - limits.md
      - reference/models.md
      - reference/emulators.md
      - reference/blackboxes.md
      - reference/derivatives.md
      - reference/optimisation.md
      - reference/sizes.md
      - formats.md
      - upgrading.md
      - architecture.md
  - Methods:
      - paper.md
      - methods/derivatives.md
      - methods/sparse.md
      - methods/screening.md
      - methods/process.md
      - methods/spectral.md
      - methods/indices.md
      - methods/analyses.md
  - Benchmarks:
      - benchmarks/emulators.md
      - benchmarks/indices.md
      - benchmarks/sampling.md
      - benchmarks/analyses.md
      - benchmarks/screening.md
      - benchmarks/derivatives.md
      - benchmarks/sparse.md
      - benchmarks/optimisation.md
      - benchmarks/speed.md
      - benchmarks/simulators.md
exclude_docs: |
  hooks/
  pictures/draw.py
hooks:
  - docs/hooks/mathml.py
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
      pygments_lang_class: true
  - pymdownx.arithmatex:
      generic: true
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
            inherited_members: true
            filters: ["!^_"]
