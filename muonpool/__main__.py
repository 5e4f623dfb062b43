from muonpool.cli.main import main

main()
