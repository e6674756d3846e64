site_name: jaxreject
site_description: Exact, independent draws from any JAX log-density, by rejection sampling.
strict: true
use_directory_urls: false  # so that the built pages also open from disk
exclude_docs: "*.py"
watch: [jaxreject]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the pages fetch nothing from other sites
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - how-to/choosing.md
      - how-to/recipes.md
      - Many densities: how-to/per-row.md
      - Many dimensions: how-to/many-dimensions.md
      - how-to/bounds-and-fits.md
      - Simulators: how-to/simulators.md
      - how-to/inside-models.md
      - how-to/speed.md
      - Devices and streams: how-to/devices-and-streams.md
      - Coming from SciPy: how-to/from-scipy.md
  - Explanations:
      - Guarantees: explanation/guarantees.md
      - explanation/rounding.md
      - explanation/reproducibility.md
      - explanation/architecture.md
  - Reference:
      - reference/functions.md
      - reference/sampler.md
      - reference/result.md
      - reference/proposals.md
      - reference/plot.md
      - reference/numpyro.md
      - reference/supported-operations.md
      - reference/errors.md
  - Benchmarks: benchmarks.md
