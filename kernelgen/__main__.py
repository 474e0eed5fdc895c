from kernelgen.cli.main import main

main()
