from pseudolik.cli import main

raise SystemExit(main())
