// The outputs are cut down to the fields in which smartctl 7 differs from one kind of drive to the next.
import test from 'ava';
import { parseSmart } from '../../layout/system/smart.js';

const ata = (type, passed, value) => ({
  device: { type, protocol: 'ATA' },
  smart_status: { passed },
  ata_smart_attributes: {
    table: [
      { id: 5, raw: { value: 3 } },
      { id: 197, raw: { value } },
    ],
  },
});
const silent = (status, string) => ({ smartctl: { exit_status: status, messages: [{ string, severity: 'error' }] } });

const kinds = {
  'ATA, well': [ata('sat', true, 0), { passed: true, pendingSectors: 0 }],
  'ATA, failing': [ata('sat', false, 8), { passed: false, pendingSectors: 8 }],
  'ATA with more in the raw value': [ata('sat', true, 2 ** 40 + 2), { passed: true, pendingSectors: 2 }],
  SAS: [
    { smart_status: { passed: true }, scsi_grown_defect_list: 56, scsi_pending_defects: { count: 1 } },
    { passed: true, pendingSectors: 1 },
  ],
  NVMe: [
    { smart_status: { passed: false, nvme: { value: 4 } }, nvme_smart_health_information_log: { media_errors: 7 } },
    { passed: false, pendingSectors: null },
  ],
  'USB through a known bridge': [ata('usbjmicron', true, 0), { passed: true, pendingSectors: 0 }],
  'USB through an unknown bridge': [silent(1, 'Unknown USB bridge'), undefined],
  'a drive in standby': [silent(2, 'Device is in STANDBY mode, exit(2)'), undefined],
};

test('each kind of drive gives its verdict, or none', (t) => {
  for (const [name, [output, report]] of Object.entries(kinds))
    t.deepEqual(parseSmart(JSON.stringify(output)), report, name);
});

test('what is not its JSON gives no verdict', (t) => {
  const whole = JSON.stringify(ata('sat', false, 1));
  for (const text of [
    '',
    'null',
    '[]',
    'UNRECOGNIZED OPTION',
    whole.slice(0, -9),
    '{"smart_status":{"passed":"no"}}',
    '{"ata_smart_attributes":{"table":7}}',
  ])
    t.is(parseSmart(text), undefined, text);
});
