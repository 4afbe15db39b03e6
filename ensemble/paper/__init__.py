"""The figures of Reister-Gottfried, Leitenberger and Seifert, Phys. Rev. E 75, 011908 (2007), and a tenth."""
