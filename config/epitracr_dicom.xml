<?xml version="1.0" encoding="UTF-8"?>
<!-- epitracr makes the images, and Gadgetron's DicomFinish turns them into DICOM files. -->
<configuration>
  <version>2</version>
  <readers>
    <!-- Unlike the core reader, this one decodes compressed lines. -->
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_dicom</dll><classname>DicomImageWriter</classname></writer>
  </writers>
  <stream>
    <external name="epitracr">
      <execute type="python" name="epitracr.gadget" target="reconstruct"/>
      <configuration>
        <!-- Any setting that `epitracr config` lists. -->
        <property name="correction.method" value="tracr"/>
      </configuration>
    </external>
    <gadget><dll>gadgetron_dicom</dll><classname>DicomFinishGadget</classname></gadget>
  </stream>
</configuration>
