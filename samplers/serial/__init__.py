"""An import path of the first release. The code is in `latentzoo.samplers.linear.serial`."""
