site_name: jeffreys
site_description: Rare-event sampling with nothing to tune
use_directory_urls: false  # so that the pages also open from a folder
extra_css: [site/style.css]

theme:
  name: material
  font: false  # the site fetches nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - mathml:MathML  # from docs/site, which `make docs` puts on the path
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            # Signatures give the types, and one entry may describe several arguments.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 84
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Getting started: getting-started.md
  - Your problem:
      - An energy: energies.md
      - A posterior: posteriors.md
      - A slow simulator: simulators.md
      - PyMC and NumPyro: bayesian-models.md
      - Large models: large-models.md
      - bilby: bilby.md
      - A rare event: rare-events.md
      - Many temperatures or priors: sweeps.md
      - Particles and lattices: particles-and-lattices.md
      - A molecule: molecules.md
      - Noisy energies: noisy-energies.md
      - Path integrals: path-integrals.md
      - Samples that you have: references.md
      - Long fits: long-fits.md
  - Trusting a result:
      - Reading a report: reports.md
      - Limits: limits.md
  - Extending:
      - Your own parts: extending.md
      - More cores, and GPUs: scaling.md
      - Map of the code: code-map.md
  - The method:
      - Overview: method.md
      - A fit, step by step: method/steps.md
      - Large models: method/large-models.md
      - Rare events: method/rare-events.md
      - Symmetries: method/symmetries.md
      - Molecules: method/molecules.md
      - Noisy energies: method/noisy-energies.md
      - Path integrals: method/path-integrals.md
      - From the paper to the code: method/paper.md
      - Departures from the paper: method/departures.md
  - Benchmarks:
      - With the defaults: benchmarks.md
      - Beside other samplers: benchmarks/peers.md
      - Clusters, lattices, molecules: benchmarks/physics.md
      - The paper's experiments: benchmarks/paper.md
      - Time and memory: benchmarks/cost.md
  - Reference:
      - Glossary: glossary.md
      - API:
          - api.md
          - Potentials and bases: api/potentials.md
          - Fitting: api/fitting.md
          - Results: api/results.md
          - Molecules and path integrals: api/physics.md
          - Losses, flows and moves: api/parts.md
          - Plots and targets: api/plots-and-targets.md
      - Accepted inputs: inputs.md
      - Compatibility: compatibility.md
      - File formats: file-format.md
