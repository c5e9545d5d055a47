from invprob.cli import main

main()
