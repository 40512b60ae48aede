function grid = every_feature()
%EVERY_FEATURE  Two small feeders that use each part of the case format.
%   A comment may hold 'quotes', [brackets and ; semicolons.
%{
grid.baseMVA = 1;
%}
define_constants;
grid.version = '2';
grid.baseMVA = 50/5;
kv = 2 * 5.5;  unused = 3, % several statements on a line

grid.bus = [ % loads in kW and kvar
	1	3	0	0	0	0	1	1	10	33	1	1.03	1.03;
	2	1	400	150	0	0	1	1	0	kv	1	1.1	0.9;
	3	1	1.2e3	-100	0.02	0.4	1	1	0	kv	1	1.1	0.9
	4,	1,	300,	60,	0,	0,	1,	1,	0,	0,	1,	1.1,	0.9;
	5	1	2^2*50	200 - 120	0	0	1	1	0	0.4*sqrt(3)	1	1.1	0.9;
	6	4	999	0	0	0	1	1	0	kv	1	1.1	0.9;
	7	1	250	...  a row may be continued
		-50	0	0	1	1	0	kv	1	1.1	0.9;
	80	3	0	0	0	0	1	1	0	kv	1	1.1	0.9;  81	2	700	100	0	0	1	1	0	kv	1	1.1	0.9;
];
grid.gen = [
	1	0	0	Inf	-Inf	1.03	10	1	Inf	-Inf;
	3	0.5	0.1	1	-1	1	10	1	2	0;
	80	0	0	10	-10	0.99	10	1	10	0;
	81	5	0	1	-1	1.05	10	0	5	0;
];
grid.branch = [
	1	2	0.005	0.06	0.01	8	0	0	0.975	30	1;
	3	2	0.02	0.03	0.004	5	0	0	0	0	1;
	3	4	0	0.02	0	0	0	0	1.02	0	1;
	5	3	0.1	0.4	0	0	0	0	1.01	-30	1;
	3	6	0.02	0.03	0	0	0	0	0	0	1;
	4	7	0.01	-0.02	0	0	0	0	0.99	0	1;
	7	81	0.02	0.03	0	0	0	0	0	0	0;
	80	81	0.04	0.03	0	0	0	0	0	0	1;
];
grid.bus_name = { 'Grid'; 'Bar; 100%'; 'Mill''s Lane'; 'd'; 'e'; 'f'; 'g'; 'h'; 'i' };

grid.bus(:, [PD, QD]) = grid.bus(:, PD:QD) / 1e3;
heavy = grid.bus(:, PD) > 1 & grid.bus(:, BUS_TYPE) ~= REF;
grid.bus(heavy, PD) = grid.bus(heavy, PD) .* 1.1;
if grid.baseMVA == 10
    grid.branch(end, [BR_R BR_X]) = grid.branch(end, [BR_R BR_X]) * -(-2^2) / 2^-1;
else
    grid.branch(end, BR_R) = 1;
end
end
