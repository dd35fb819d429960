name: flimgrid
display_name: flimgrid
categories: ["Image Processing", "Measurement", "IO"]
contributions:
  commands:
    - id: flimgrid.read
      title: Open a FLIM image or a result of flimgrid
      python_name: flimgrid.napari._reader:get_reader
    - id: flimgrid.sample
      title: Simulated cells
      python_name: flimgrid.napari._reader:sample_cells
    - id: flimgrid.fit
      title: Fit lifetimes
      python_name: flimgrid.napari._widget:FitWidget
  readers:
    - command: flimgrid.read
      accepts_directories: true
      filename_patterns:
        ["*.sdt", "*.ptu", "*.pt3", "*.bin", "*.flim", "*.json", "*.ics", "*.ids", "*.h5", "*.hdf5", "*.hdf", "*.nc",
         "*.mat", "*.npy", "*.npz", "*.tif", "*.tiff"]
  sample_data:
    - command: flimgrid.sample
      key: cells
      display_name: Simulated cells
  widgets:
    - command: flimgrid.fit
      display_name: Fit lifetimes
